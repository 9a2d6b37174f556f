function resultGUI = dose_cubes(w, MU, dij, rbe, scenarioCells)
% The weights and MU, with the cubes that matRad_fluenceOptimization returns if matRad is on the path.
resultGUI = struct('w', w, 'MU', MU);
if isempty(which('matRad_calcCubes'))
    return
end
if rbe ~= 1
    dij.RBE = rbe;  % the one that was optimised, which the dij need not hold
end
try
    nominal = cubes_of(w, MU, dij, 1);
    resultGUI = nominal;
    if numel(scenarioCells) > 1
        for i = 1:numel(scenarioCells)
            cubes = nominal;
            if scenarioCells(i) ~= 1
                cubes = cubes_of(w, MU, dij, scenarioCells(i));
            end
            for name = fieldnames(cubes)'
                resultGUI.(sprintf('%s_scen%d', name{1}, i)) = cubes.(name{1});
            end
        end
    end
catch failure
    warning('mmu:noCubes', 'matRad_calcCubes failed, so the plan is returned without all its dose cubes: %s', ...
            failure.message);
end
end

function cubes = cubes_of(w, MU, dij, scenarioCell)
[dij, used] = spots_in_use(dij, w, scenarioCell);
% Most of matRad's time goes into resampling each cube, which a mere multiple of another can be spared.
isMultiple = isscalar(field_or(dij, 'RBE', [])) && all(cellfun('isempty', regexpi(fieldnames(dij), 'alpha|^ax$')));
if isMultiple
    cubes = matRad_calcCubes(w(used), rmfield(dij, 'RBE'), scenarioCell);
    for name = fieldnames(cubes)'
        if ~isempty(regexp(name{1}, '^physicalDose(_beam\d+)?$', 'once'))
            cubes.(strrep(name{1}, 'physicalDose', 'RBExDose')) = dij.RBE * cubes.(name{1});
        end
    end
else
    cubes = matRad_calcCubes(w(used), dij, scenarioCell);
end
% matRad knows no machine file, and takes any vector with one value per voxel for a cube.
cubes.w = w;
cubes.MU = MU;
end

function [dij, used] = spots_in_use(dij, w, scenarioCell)
% matRad multiplies by the whole matrix once for each beam, though most weights are 0.
used = find(w);
dij.numParticlesPerMU = 1;  % the MU are ours, and matRad's spot removal leaves this at its old length
for name = fieldnames(dij)'
    value = dij.(name{1});
    if iscell(value) && numel(value) >= scenarioCell && size(value{scenarioCell}, 2) == numel(w)
        dij.(name{1}){scenarioCell} = value{scenarioCell}(:, used);
    elseif strcmp(name{1}, 'beamNum') && numel(value) == numel(w)
        dij.(name{1}) = value(used);
    end
end
end
