"""Wave packets and the other states."""
