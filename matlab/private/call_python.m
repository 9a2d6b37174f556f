function [reply, result] = call_python(command, options, variables, dij)
% Run one command of the Python side. Gives its reply and, if asked, the variables of its result file.
python = find_python(options, 'package');
[job, closer] = open_job(python, options); %#ok<ASGLU> clears the folder away however this function ends

if nargin > 2
    [matrices, phases] = needed_matrices(dij, variables, options);
    variables.dij = send_dij(job, dij, matrices, phases);
    save_variables(fullfile(job, 'case.mat'), variables);
end
sent = keep_fields(options, setdiff(fieldnames(options), [option_names('call'), {'stf'}]));
save_variables(fullfile(job, 'request.mat'), struct('request', setfield(sent, 'command', command))); %#ok<SFLD>

[status, output] = run_job(job, {'-P', '-m', 'mmu_bridge', 'matlab-job', job}, options);
if status < 0
    error('mmu:pythonFailed', 'Python was killed by signal %d, which usually means too little memory.\n%s', ...
          -status, output);
elseif status > 2 || ~isfile(fullfile(job, 'reply.json'))
    error('mmu:pythonFailed', '%s ended with status %d; mmu_setup checks the installation.\n%s', ...
          python, status, output);
end
reply = jsondecode(from_utf8(read_bytes(fullfile(job, 'reply.json'), 0)));
if isfield(reply, 'identifier')
    error(reply.identifier, '%s', reply.message);
end
if nargout > 1
    result = load(fullfile(job, 'result.mat'));
end
end
