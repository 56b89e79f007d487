"""The plugin daemon behind `luasup serve`. Its interface is the command line and the stored formats.

It runs in the host. It trusts the operator's flags and policy, and neither the plugins, their configs nor the input.
`service` keeps a `worker` for each plugin and partition, on the versions that `scanner` and `catalog` find. A worker
starts each `life` of its `plugin`; the `ledger` accounts for what is not yet committed, and the `reporter` tells of it.
"""
