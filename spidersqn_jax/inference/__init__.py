"""The covariance of a minimum: how sure the data makes each parameter."""
