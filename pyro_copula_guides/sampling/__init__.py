"""Many short Hamiltonian chains: their kernel, their adaptation and their verdict."""
