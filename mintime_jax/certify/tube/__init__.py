"""The certificate that no path arrives in time, because no room is left for one."""
