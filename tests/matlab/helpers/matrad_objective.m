function value = matrad_objective(w, dij, cst, pln)
% matRad's own objective function for a plan with a constant RBE, in all of the dij's scenarios.
cst = matRad_setOverlapPriorities(cst);
for i = 1:size(cst, 1)
    for j = 1:numel(cst{i, 6})
        term = cst{i, 6}{j};
        cst{i, 6}{j} = term.setDoseParameters(term.getDoseParameters() / pln.numOfFractions);
    end
end
cst = matRad_resizeCstToGrid(cst, dij.ctGrid.x, dij.ctGrid.y, dij.ctGrid.z, ...
                             dij.doseGrid.x, dij.doseGrid.y, dij.doseGrid.z);
projection = matRad_ConstantRBEProjection;
projection.scenarios = find(~cellfun('isempty', dij.physicalDose(:)))';
projection.scenarioProb = pln.multScen.scenProb;
projection.nominalCtScenarios = 1:size(dij.physicalDose, 1);
value = matRad_objectiveFunction(matRad_OptimizationProblem(projection), w, dij, cst);
end
