"""torchrun itself, except that its store listens on loopback only.

Takes torchrun's arguments, which must include --master-port.
"""

import sys

from torch.distributed.run import parse_args, run

from elmix.distributed.rendezvous import host_store

if __name__ == "__main__":
    arguments = parse_args(["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", *sys.argv[1:]])
    # The static rendezvous shares a store that already listens on its port.
    store = host_store("127.0.0.1", arguments.master_port, 300) if not arguments.node_rank else None
    run(arguments)
