"""Results, status, input checks, small linear algebra, the method protocol and its driver."""
