"""The methods by which the correlation is estimated."""

METHODS = {"maqls": True, "qls": False}
