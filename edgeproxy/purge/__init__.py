"""A purge from the operator's order to the last file, in this cell, its group and the fleet."""
