"""The update rules, which say whom a node copies."""
