function [job, closer] = open_job(python, options)
% Make a private folder, watched by supervise.py. When `closer` is cleared, by a return, an error or Ctrl-C,
% or when this process dies, whatever runs there is stopped and the folder is removed.
home = absolute_path(field_or(options, 'tempFolder', tempdir));
[~, name] = fileparts(tempname);
job = fullfile(home, ['mmu-bridge-' name]);
closer = onCleanup(@() close_job(job));
[answer, output] = run_script(python, 'supervise.py', {'MMU_BRIDGE_JOB', job; 'MMU_BRIDGE_JOB_OWNER', process_id()});
if isempty(answer)
    error('mmu:pythonFailed', '%s could not start a job:\n%s', python, output);
elseif ~isempty(answer.fault)
    error('mmu:tempFolder', 'Cannot make a folder in %s (%s). Choose another ''tempFolder''.', home, answer.fault);
elseif ~isfolder(job)
    % A Python from the Microsoft Store can be given a private copy of TEMP, and knows where that lies.
    job = answer.folder;
    closer = onCleanup(@() close_job(job));
    if ~isfolder(job)
        error('mmu:tempFolder', 'What %s writes in %s cannot be seen from here. Choose another ''tempFolder''.', ...
              python, home);
    end
end
end

function text = process_id()
if is_octave()
    text = sprintf('%d', getpid());
else
    try
        text = sprintf('%d', feature('getpid'));
    catch
        text = '0';  % that call is undocumented; without it, only a crash leaves the folder behind
    end
end
end

function close_job(job)
if ~isfolder(job)
    return
end
write_bytes(fullfile(job, 'stop'), []);
started = tic;
while isfolder(job) && toc(started) < 10
    pause(0.02);
end
if isfolder(job)
    if is_octave()
        confirm_recursive_rmdir(false, 'local');
    end
    if ~rmdir(job, 's')
        warning('mmu:tempFolder', '%s could not be removed. It holds patient data, so please delete it.', job);
    end
end
end
