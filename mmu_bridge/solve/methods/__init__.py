"""One module for each `Method`, with `solve(descent, options)`."""
