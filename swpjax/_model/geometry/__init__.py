"""The paper's symplectic geometry."""
