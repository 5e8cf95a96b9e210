"""The default coder's sizes and errors on real records, as the tables of docs/compression.md.

Beside mitdb/, the data folder may hold wfdb/s0010_re and a folder of WFDB records for each set of
resting ECGs, such as twelve-lead/ptbxl and twelve-lead/ludb, and for Holter excerpts in holter/.
"""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

from experiments import ds1
from experiments.compression.records import Record, Study

SECTIONS = "default", "events", "artefacts", "waves", "beats", "rates", "sizes", "leads", "ablation"


def main(arguments: Sequence[str] | None = None) -> None:
    parser = ds1.parser(__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    add("--records", nargs="+", default=ds1.RECORDS, help="of MIT-BIH (default: all of DS1)")
    add("--most", type=int, help="take only so many records of each other set")
    add("--cache", type=Path, help="keep the peers' sizes in this folder")
    add("--plot", type=Path, help="write the rate-distortion plot to this file")
    options = parser.parse_args(arguments)
    mitdb = ds1.folder(options.data)
    with TemporaryDirectory() as scratch:
        study = Study(
            ds1=[Record(mitdb / name, 1) for name in options.records],
            sets={
                name: list(map(Record, paths[: options.most]))
                for name, paths in ds1.other_sets(mitdb).items()
            },
            data=mitdb.parent,
            cache=options.cache or Path(scratch),
            plot=options.plot,
        )
        for section in options.only:
            for table in import_module(f"experiments.compression.{section}").tables(study):
                print(table, end="\n\n", flush=True)


if __name__ == "__main__":
    main()
