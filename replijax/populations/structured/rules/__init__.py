"""The update rules, which say whom a node copies: one file a rule, and their list in `names`."""
