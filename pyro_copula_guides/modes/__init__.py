"""Search a posterior for its modes, and say whether some draws have missed one."""
