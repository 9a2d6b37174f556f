function stf = plain_stf(stf)
% The beams' geometry, and each spot's place, energy, focus and range shifter.
stf = keep_fields(stf, {'gantryAngle', 'couchAngle', 'isoCenter', 'SAD', 'sourceDistances', ...
                        'radiationMode', 'machine', 'ray'});
for i = 1:numel(stf)
    % Rays hold only numbers, and are too many to go through one by one.
    rays = keep_fields(field_or(stf(i), 'ray', []), {'rayPos_bev', 'energy', 'focusIx', 'rangeShifter'});
    stf(i).ray = [];
    stf(i) = plain_value(stf(i));
    stf(i).ray = rays;
end
end
