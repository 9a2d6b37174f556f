function pln = plain_pln(pln, dij)
% What pln says about the particles, the fractions, the RBE and the scenarios.
pln = keep_fields(pln, {'radiationMode', 'numOfFractions', 'bioModel', 'bioParam', 'multScen', 'propOpt'});
pln = with_matrads_scenarios(pln, dij);
pln = reduce(pln, 'bioModel', {'model', 'RBE'});
pln = reduce(pln, 'bioParam', {'model', 'RBE', 'quantityOpt'});
pln = reduce(pln, 'multScen', {'scenProb', 'linearMask', 'scenForProb'});
if isfield(pln, 'propOpt')
    pln.propOpt = keep_fields(pln.propOpt, {'quantityOpt', 'bioOptimization', 'scen4D', 'boundMU', ...
                                            'useLogSumExpForRobOpt'});
end
pln = plain_value(pln);
end

function pln = with_matrads_scenarios(pln, dij)
% Python knows the usual models by name, but matRad also knows the user's own. Random ones would be drawn anew.
recipe = plain_value(field_or(pln, 'multScen', []));
name = field_or(recipe, 'model', recipe);
if ischar(name) && ~any(strcmp(name, {'', 'nomScen', 'rndScen'})) && ~isfield(recipe, 'scenProb') && ...
        iscell(dij.physicalDose) && ~isscalar(dij.physicalDose) && ~isempty(which('matRad_ScenarioModel'))
    pln.multScen = matRad_ScenarioModel.create(recipe, struct('numOfCtScen', size(dij.physicalDose, 1)));
end
end

function pln = reduce(pln, name, parts)
% A model that has the first of these parts becomes a struct of them. A name or a recipe stays as it is.
model = field_or(pln, name, []);
if ~isempty(field_or(model, parts{1}, []))
    pln.(name) = cell2struct(cellfun(@(part) field_or(model, part, []), parts, 'UniformOutput', false), parts, 2);
end
end
