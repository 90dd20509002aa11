"""The `capbroker` command. Nothing here is public but the command line itself.

commands/, demo/  the commands, which app.py collects
hosting/          runs the services, the embedded NATS and the HTTP port in one process
console/          the operator's web page
stores/           backs up, moves and checks stores
output/, files/   what is printed, and the readers of users' files
"""
