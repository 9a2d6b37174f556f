function warn_of_missed_goal(reply)
if ~isempty(field_or(reply, 'goalMissed', ''))
    warning('mmu:goalMissed', '%s See the scorecard in the summary.', reply.goalMissed);
end
end
