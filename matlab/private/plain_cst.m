function cst = plain_cst(cst, pln)
% Each structure in the CT phases that may be optimised, with its objectives and constraints as structs.
cst = cst(:, 1:min(end, 6));
is4D = ~isequal(field_or(field_or(pln, 'propOpt', []), 'scen4D', 1), 1);
for i = 1:size(cst, 1)
    if iscell(cst{i, 4}) && ~isempty(cst{i, 4}) && ~is4D
        cst{i, 4} = cst{i, 4}(1);
    end
    cst{i, 5} = keep_fields(cst{i, 5}, {'Priority', 'visibleColor', 'alphaX', 'betaX', 'mmuBridge'});
    if size(cst, 2) == 6
        cst{i, 6} = plain_goal(cst{i, 6});
    end
end
cst = plain_value(cst);
end

function entry = plain_goal(goal)
if iscell(goal)
    entry = cellfun(@plain_goal, goal, 'UniformOutput', false);
elseif isobject(goal)
    % Not struct(goal): up to version 3.2.0, matRad's own conversion drops the robustness.
    entry = struct('className', class(goal));
    for name = {'parameters', 'penalty', 'robustness', 'quantity'}
        entry.(name{1}) = field_or(goal, name{1}, []);
    end
else
    entry = goal;
end
if ~isempty(field_or(goal, 'objective', []))  % of a DoseConstraintFromObjective
    entry.objective = plain_goal(goal.objective);
end
end
