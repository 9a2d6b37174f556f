function cells = scenario_cells(dij, pln)
% Each scenario's cell in dij.physicalDose, numbered as matRad does.
cells = 1;
if ~iscell(dij.physicalDose)
    return
end
cells = find(~cellfun('isempty', dij.physicalDose(:)));
[phases, shifts, ~] = size(dij.physicalDose);
subscripts = field_or(field_or(pln, 'multScen', []), 'linearMask', []);
if size(subscripts, 2) == 3
    listed = 1 + (subscripts - 1) * [1; phases; phases * shifts];
    if isequal(sort(listed), cells)
        cells = listed;
        return
    end
end
[~, order] = sort(mod(cells - 1, phases));  % one CT phase after another
cells = cells(order);
end
