"""How each form cuts wide factors to its rank and its kind of D."""
