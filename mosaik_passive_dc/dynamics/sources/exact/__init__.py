"""Steps piecewise affine sources exactly: each limit is one more linear regime."""
