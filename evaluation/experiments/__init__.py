"""The paper's four experiments, with their checker, tables and plots."""
