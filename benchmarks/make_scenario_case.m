function make_scenario_case(headFile, outputFile)
% Compute head_scenarios.mat from head.mat: spots 8 mm apart, in matRad's nine worst-case scenarios.
% matRad must be on the path.

load(headFile, 'ct', 'cst', 'pln');
pln.propStf.bixelWidth = 8;
pln.multScen = 'wcScen';

stf = matRad_generateStf(ct, cst, pln);
dij = matRad_calcDoseInfluence(ct, cst, stf, pln);
save(outputFile, 'ct', 'cst', 'stf', 'pln', 'dij', '-v7');
end
