"""Parts of plots, none of which a user calls."""
