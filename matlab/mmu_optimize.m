function [resultGUI, optimizer] = mmu_optimize(dij, cst, pln, varargin)
% MMU_OPTIMIZE  Optimise spot weights so that each is 0 or at least a minimum.
%   resultGUI = mmu_optimize(dij, cst, pln, 'minWeight', 30) replaces matRad_fluenceOptimization(dij, cst, pln).
%   resultGUI = mmu_optimize(dij, cst, pln, wInit, ...) starts from the weights wInit.
%
%   Options are name-value pairs or fields of pln.propOpt.mmu; the pairs win.
%     minWeight, maxWeight     In 1e6 particles per fraction: one value, one per spot or one per energy layer
%     minMU, maxMU             The same in MU. The default limits are the machine's, else the dij's
%     maxLayers, maxTime       At most this many energy layers, and seconds by the machine's timing
%     paintings                Scan each layer so often, each time within the limits. 'auto' and its maxInterplay
%                              need a 4D CT, which only the command plan and Python read
%     arc, maxUpSwitches       true: the beams are one arc, with at most this many switches up in energy
%     flashDose                Give dose rates, for the voxels over this physical dose in one fraction
%     singleField              true: each beam by itself covers the targets evenly
%     maxBeams                 Choose at most this many of the beams
%     earlierDose              To plan on top of: an RT Dose file, a resultGUI with the fractions of this plan, a cube
%                              on the CT in Gy for the whole course, or a cell array of such
%     earlierScale             One factor for the earlier doses, or one each
%     earlierFractions         Their number of fractions, or one each, for goals in EQD2 or BED
%     method                   'graduated' (default), 'scd', 'admm', 'rounding' or 'spot-reduction'
%     effort                   'fast', 'normal' (default) or 'best'
%     seed                     The same seed gives the same plan (0)
%     start                    The same as wInit
%     normalize                Such as 'D95': that figure of the target is brought to the prescription
%     guard                    false: the pure optimum, without the guard against hot spots over 110 %
%     rounds, steps, momentum  For the method 'scd'
%     let                      true: give LET figures too, from dij.mLETDose
%     objectives               A TOML file whose objectives replace those in cst
%     machine                  A machine file, or the name of an example, such as 'varian-like'
%     stf                      Needed for all that depends on beams or energy layers, such as most machines
%     python, tempFolder       The interpreter, and the place for temporary files
%     quiet                    true: print nothing but warnings
%
%   resultGUI holds w, MU and mmu (summary, constraintsMet, caution, options), and matRad's dose cubes if
%   matRad is on the path. A plan that misses a hard constraint or maxTime is returned with the warning
%   mmu:constraintMissed, one that misses a goal of rank 1 with mmu:goalMissed, and one with a hot or cold
%   spot with mmu:hotSpot or mmu:coldSpot. mmu:doseGridOnly says that a constraint holds in the dose voxels,
%   but not on the structure as drawn.
%
%   See also MMU_EXPORT_PLAN, MMU_IMPORT_DICOM, MMU_SETUP.

if nargin < 3
    error('mmu:badArgument', 'Call mmu_optimize(dij, cst, pln, ''minWeight'', 30), with your own minimum.');
end
require_matrad_variables('dij', dij, 'cst', cst, 'pln', pln);
if ~isempty(varargin) && isnumeric(varargin{1})
    varargin = [{'start'}, varargin];
end
options = merge_options(options_in_pln(pln), parse_options(varargin, 'optimize'));

variables = struct('cst', {plain_cst(cst, pln)}, 'pln', plain_pln(pln, dij));
if isfield(options, 'stf')
    variables.stf = plain_stf(options.stf);
end
[reply, weights] = call_python('optimize', options, variables, dij);

resultGUI = dose_cubes(weights.w, weights.MU, dij, reply.summary.rbe, scenario_cells(dij, pln));
resultGUI.wUnsequenced = weights.w;
resultGUI.mmu = struct('summary', reply.summary, 'constraintsMet', reply.summary.constraints_met, ...
                       'caution', reply.caution, 'options', options_for_export(options));
if reply.summary.constraints_met && isempty(reply.goalMissed)
    resultGUI.info = struct('status', 0, 'message', 'Solved.');
else
    resultGUI.info = struct('status', -1, 'message', strtrim([reply.missed ' ' reply.goalMissed]));
end
warn_of_dose(reply);
if ~reply.summary.constraints_met
    warning('mmu:constraintMissed', '%s The best plan found is returned; see resultGUI.mmu.summary.', ...
            reply.missed);
end
warn_of_missed_goal(reply);
optimizer = optimizer_of(weights.w, resultGUI.info);
end

function optimizer = optimizer_of(w, info)
if is_octave()
    optimizer = Octave_Optimizer();
    optimizer.wResult = w;
    optimizer.resultInfo = info;
else
    optimizer = struct('wResult', w, 'resultInfo', info, 'getStatus', @() status_of(info));
end
end

function [message, flag] = status_of(info)
message = info.message;
flag = info.status;
end

function kept = options_for_export(options)
kept = keep_fields(options, option_names('case'));
if isfield(kept, 'earlierDose')
    files = cellfun(@ischar, kept.earlierDose);
    kept.earlierDose(files) = cellfun(@absolute_path, kept.earlierDose(files), 'UniformOutput', false);
end
for name = {'objectives', 'machine'}
    % The export may run in another folder.
    if isfield(kept, name{1}) && isfile(absolute_path(kept.(name{1})))
        kept.(name{1}) = absolute_path(kept.(name{1}));
    end
end
end
