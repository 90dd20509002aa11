"""The evidence. It is not installed.

simulation/   the shipped services on virtual time, under seeded faults
chaos/        real processes under load, killed and paused
study/        commitments against asking phase by phase
experiments/  the paper's four experiments, with their checker, tables and plots
rig/          starts the servers and services that the others need
"""
