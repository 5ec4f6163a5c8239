"""One fit shared among several hosts. Run it once on each, with the same data and its own rank.

python examples/multi_host.py 127.0.0.1:12355 2 0 &
python examples/multi_host.py 127.0.0.1:12355 2 1
"""

import argparse

import jax
import numpy as np

import twint_jax


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("coordinator", help="host:port of rank 0")
    parser.add_argument("processes", type=int)
    parser.add_argument("rank", type=int)
    parser.add_argument("--save", help="write the estimates to this CSV file")
    args = parser.parse_args()
    jax.distributed.initialize(
        args.coordinator, args.processes, args.rank, coordinator_bind_address=args.coordinator
    )

    # Each host computes its share of the series, and all of them get every answer.
    data = np.random.default_rng(0).standard_t(4, (301, 500))
    result = twint_jax.fit(data, devices=jax.devices())
    print(f"rank {args.rank}, {jax.device_count()} devices in all: {result}")
    if args.save:
        result.to_frame().to_csv(args.save)


if __name__ == "__main__":
    main()
