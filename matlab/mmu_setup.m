function python = mmu_setup(varargin)
% MMU_SETUP  Find or install the Python side of mmu-bridge, and check that it works.
%   mmu_setup says which interpreter is used, or what is wrong with each one that was tried.
%   mmu_setup('install', true) makes a Python environment in your home folder and installs mmu-bridge there.
%   python = mmu_setup(...) also returns the interpreter's path.
%
%   Options are name-value pairs.
%     python             The interpreter to check, or the one to make the environment from
%     install            true: install. pip downloads the packages that mmu-bridge needs
%     source             The wheel or the checkout to install. By default the checkout that holds this file
%     tempFolder, quiet  As for mmu_optimize
%
%   The interpreter comes from the option, else from the environment variable MMU_BRIDGE_PYTHON, else from
%   the usual places.
%
%   See also MMU_OPTIMIZE.

options = merge_options(struct(), parse_options(varargin, 'setup'));
if field_or(options, 'install', false)
    options.python = install(options);
elseif isfield(options, 'source')
    error('mmu:badOption', 'The option ''source'' is for installing; add ''install'', true.');
end
reply = call_python('check', keep_fields(options, option_names('call')));
if nargout > 0
    python = reply.python;
end
end

function python = install(options)
source = absolute_path(field_or(options, 'source', fileparts(fileparts(mfilename('fullpath')))));
if isfile(fullfile(source, 'pyproject.toml')) && isfolder(fullfile(source, 'mmu_bridge'))
    wanted = {'--editable', source};  % so that the .m files and the Python side are updated together
elseif isfile(source)
    wanted = {'--upgrade', source};
else
    error('mmu:installFailed', ['%s is neither a wheel nor a checkout of mmu-bridge. ' ...
                                'Name one: mmu_setup(''install'', true, ''source'', FILE).'], source);
end
python = own_interpreter(options);
run_step(python, [{'-m', 'pip', 'install', '--no-input', '--prefer-binary', '--progress-bar', 'off'}, wanted], ...
         options, ['Installing ' source]);
if ~isempty(getenv('MMU_BRIDGE_PYTHON'))
    warning('mmu:otherPython', 'MMU_BRIDGE_PYTHON is set and comes first. Clear it, or set it to %s.', python);
end
end

function python = own_interpreter(options)
% An environment that works is kept, with all that is in it, unless another Python is named.
environment = own_environment();
python = interpreter_in(environment);
own = run_script(python, 'probe.py', {});
isKept = ~isempty(own) && isempty(own.installing);
if ~isKept || isfield(options, 'python') || ~isempty(getenv('MMU_BRIDGE_PYTHON'))
    [base, findings] = find_python(options, 'installing');
    isKept = isKept && strcmp(own.installation, findings.installation);
end
if isKept
    run_step(python, {'-m', 'ensurepip'}, options, ['Using the Python environment in ' environment]);
else
    run_step(base, {'-m', 'venv', '--clear', environment}, options, ['Making a Python environment in ' environment]);
end
end

function run_step(python, words, options, description)
if ~field_or(options, 'quiet', false)
    fprintf('%s\n', description);
end
[job, closer] = open_job(python, options); %#ok<ASGLU>
[status, output] = run_job(job, words, options);
if status ~= 0
    error('mmu:installFailed', '%s failed with status %d:\n%s', description, status, output);
end
end
