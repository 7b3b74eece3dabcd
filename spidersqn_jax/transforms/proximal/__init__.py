"""The minimum of a quadratic model under bounds, L1 or a penalty. The params are one vector."""
