function [files, summary] = mmu_export_plan(ct, cst, stf, pln, dij, w, folder, varargin)
% MMU_EXPORT_PLAN  Write the DICOM ion plan, its dose and the report, if the weights are deliverable.
%   mmu_export_plan(ct, cst, stf, pln, dij, resultGUI, 'plan') checks the weights against the limits, machine
%   and objectives that mmu_optimize used for them.
%   [files, summary] = mmu_export_plan(ct, cst, stf, pln, dij, w, 'plan', 'minWeight', 30) takes any weights.
%
%   Options are name-value pairs. The first six lines may also come from pln.propOpt.mmu.
%     minWeight, minMU, maxWeight, maxMU  The limits to check, as for mmu_optimize
%     maxLayers, maxTime, maxUpSwitches   Likewise
%     paintings                           Likewise
%     arc, flashDose, let                 As for mmu_optimize
%     earlierDose, earlierScale           As for mmu_optimize
%     earlierFractions                    The same
%     objectives, machine                 As for mmu_optimize
%     python, tempFolder, quiet           As for mmu_optimize
%     template                            A clinic's own ion plan, for the machine's identity and devices
%     physicalDose                        true: leave the RBE out of dose.dcm
%     beamDoses                           true: also write an RT Dose for each beam
%     withCt                              true: also write the CT and the structures as DICOM, for a phantom
%     report                              false: do not write report.html
%     force                               true: replace earlier results
%
%   Weights outside their limits give the error mmu:undeliverable. A plan that misses a hard constraint is
%   written and marked, with the warning mmu:constraintMissed. A missed goal of rank 1 gives the warning
%   mmu:goalMissed, a hot or cold spot mmu:hotSpot or mmu:coldSpot, and a constraint that holds in the dose
%   voxels but not as drawn mmu:doseGridOnly.
%
%   See also MMU_OPTIMIZE.

if nargin < 7
    error('mmu:badArgument', 'Call mmu_export_plan(ct, cst, stf, pln, dij, w, folder).');
end
require_matrad_variables('ct', ct, 'cst', cst, 'stf', stf, 'pln', pln, 'dij', dij);
options = keep_fields(options_in_pln(pln), [option_names('case'), option_names('call')]);
if isstruct(w) && isscalar(w) && isfield(w, 'w')
    if isfield(w, 'mmu')
        options = merge_options(options, w.mmu.options);
    end
    w = w.w;
end
options = merge_options(options, parse_options(varargin, 'export'));
options.weights = checked_value('w', w, 'numbers');
options.folder = checked_value('folder', folder, 'text');

variables = struct('ct', plain_ct(ct), 'cst', {plain_cst(cst, pln)}, 'stf', plain_stf(stf), ...
                   'pln', plain_pln(pln, dij));
reply = call_python('export', options, variables, dij);
warn_of_dose(reply);
if ~reply.summary.constraints_met
    warning('mmu:constraintMissed', '%s The plan is written, and marked so.', reply.missed);
end
warn_of_missed_goal(reply);
if nargout > 0
    files = reply.files;
    summary = reply.summary;
end
end
