function warn_of_hot_spot(reply)
if ~isempty(field_or(reply, 'hotSpot', ''))
    warning('mmu:hotSpot', '%s', reply.hotSpot);
end
end
