function cst = plain_cst(cst)
% The first CT phase of each structure, with its objectives and constraints as structs.
cst = cst(:, 1:min(end, 6));
for i = 1:size(cst, 1)
    if iscell(cst{i, 4}) && ~isempty(cst{i, 4})
        cst{i, 4} = cst{i, 4}(1);
    end
    cst{i, 5} = keep_fields(cst{i, 5}, {'Priority', 'visibleColor', 'mmuBridge'});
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
end
