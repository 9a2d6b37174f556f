function [python, findings] = find_python(options, purpose)
% The interpreter to use, or an error that says what is wrong with each. One that was named is never passed over.
% The purpose is 'package', to run mmu-bridge, or 'installing'.
named = field_or(options, 'python', getenv('MMU_BRIDGE_PYTHON'));
if isempty(named)
    candidates = usual_places();
    heading = 'No usable Python was found. These were tried:';
else
    candidates = {named_interpreter(named)};
    heading = 'The Python in MMU_BRIDGE_PYTHON cannot be used:';
    if isfield(options, 'python')
        heading = 'The Python in the option ''python'' cannot be used:';
    end
end
faults = cell(size(candidates));
for i = 1:numel(candidates)
    python = candidates{i};
    [findings, output] = run_script(python, 'probe.py', {});
    if isempty(findings)
        fault = ['does not run as Python: ' output];
    else
        fault = findings.(purpose);
    end
    if isempty(fault)
        return
    end
    faults{i} = sprintf('  %s %s\n', python, fault);
end
error('mmu:noPython', '%s\n%s%s', heading, [faults{:}], ...
      ['With Python 3.11 to 3.14 on this computer, mmu_setup(''install'', true) installs mmu-bridge. To use ' ...
       'an installation of your own, name its interpreter in the option ''python'' or in MMU_BRIDGE_PYTHON.']);
end

function python = named_interpreter(python)
if ispc
    python(python == '"') = [];  % `set` keeps them, and no file name can hold one
end
if any(python == '/' | python == filesep) || isfolder(python)
    python = absolute_path(python);
end
if isfolder(python)
    python = interpreter_in(python);
end
end

function candidates = usual_places()
checkout = fileparts(fileparts(fileparts(mfilename('fullpath'))));
environments = {own_environment(), fullfile(checkout, '.venv'), getenv('VIRTUAL_ENV'), getenv('CONDA_PREFIX')};
[share, name] = fileparts(checkout);
if strcmp(name, 'mmu-bridge') && ~isfile(fullfile(checkout, 'pyproject.toml'))
    environments = [{fileparts(share)}, environments];  % a wheel puts this folder into share/mmu-bridge
end
installations = cellfun(@(name) fullfile(home_folder(), name), {'miniforge3', 'miniconda3', 'anaconda3'}, ...
                        'UniformOutput', false);
versions = {'14', '13', '12', '11'};  % for when the plain command is too old or too new
if ispc
    commands = {'python', 'py'};
    installations = [installations, ...
                     strcat(fullfile(getenv('LOCALAPPDATA'), 'Programs', 'Python', 'Python3'), versions), ...
                     strcat(fullfile(getenv('LOCALAPPDATA'), 'Python', 'pythoncore-3.'), versions, '-64'), ...
                     strcat(fullfile(getenv('ProgramFiles'), 'Python3'), versions)];
else
    commands = {'python3', 'python'};
    installations = [{'/opt/homebrew', '/usr/local', '/Library/Frameworks/Python.framework/Versions/Current'}, ...
                     installations, strcat('/Library/Frameworks/Python.framework/Versions/3.', versions)];
end
folders = [strsplit(getenv('PATH'), pathsep), {'/opt/homebrew/bin', '/usr/local/bin'}];
folders = folders(~cellfun('isempty', folders));
numbered = cellfun(@(minor) strcat(folders, [filesep 'python3.' minor repmat('.exe', 1, double(ispc))]), versions, ...
                   'UniformOutput', false);
numbered = [numbered{:}];
candidates = [interpreters_in(environments), matlabs_choice(), commands, interpreters_in(installations), ...
              numbered(cellfun(@isfile, numbered))];
candidates = unique(candidates, 'stable');
end

function found = interpreters_in(folders)
found = cellfun(@interpreter_in, folders(~cellfun('isempty', folders)), 'UniformOutput', false);
found = reshape(found(cellfun(@isfile, found)), 1, []);
end

function found = matlabs_choice()
found = {};
if ~is_octave()
    try
        chosen = pyenv;
        if strlength(chosen.Executable) > 0
            found = {char(chosen.Executable)};
        end
    catch
        % A Python that MATLAB itself cannot use is one place fewer to look.
    end
end
end
