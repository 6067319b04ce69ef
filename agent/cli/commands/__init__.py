"""One module for each command. One that is named like a keyword ends in an underscore."""
