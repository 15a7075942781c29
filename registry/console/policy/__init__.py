"""Groups, permission codes, services, notices and server keys."""
