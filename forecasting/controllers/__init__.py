"""What a device does when it is left alone, one file for each way of running it.

An asset adds each quarter hour to the `log` of a `finder.ControllerFinder`. The finder fits every
`rule.Rule` to that log. Its `outlook` gives the power that the device will be asked for in each
scenario, which `rule.FollowRule` or a thermostat then takes into a simulation.
"""
