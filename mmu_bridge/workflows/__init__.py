"""Each job from end to end, for all three front ends."""
