"""Reading the options that several commands share."""
