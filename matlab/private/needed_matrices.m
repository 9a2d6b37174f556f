function [names, phases] = needed_matrices(dij, variables, options)
% The dij's matrices and CT phases that this plan may use. Each further one takes as long to send as the dose.
names = {'physicalDose'};
settings = field_or(variables.pln, 'propOpt', []);
quantity = field_or(settings, 'quantityOpt', '');
isBiological = isfield(dij, 'mAlphaDose') || any(strcmp(quantity, {'effect', 'BED'}));
if isBiological && ~strcmp(quantity, 'physicalDose')
    names = [names, {'mAlphaDose', 'mSqrtBetaDose'}];
end
texts = {variables.cst(:, 5:end)};
if isfield(options, 'objectives')
    bytes = read_bytes(absolute_path(options.objectives), 0);
    texts = {char(bytes(bytes > 0 & bytes < 128))};  % in any encoding
end
if field_or(options, 'let', false) || names_let(texts)
    names = [names, {'mLETDose'}];
end
phases = field_or(settings, 'scen4D', 1);
if isempty(phases)
    phases = 1;
elseif ~isnumeric(phases)
    phases = 1:size(dij.physicalDose, 1);
end
end

function found = names_let(value)
if isstruct(value)
    value = struct2cell(value);
end
if iscell(value)
    found = any(cellfun(@names_let, value(:)));
else
    found = ischar(value) && isrow(value) && ~isempty(regexpi(value, 'LETxDose|dirtyDose', 'once'));
end
end
