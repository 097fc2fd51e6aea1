"""What must follow a job, and CRIU alone does not carry.

A checkpoint goes through `departure`, a restore through `arrival` and `files.container_files`.
`base` has the three kinds of part that those call, and `registry` the parts' order.
"""
