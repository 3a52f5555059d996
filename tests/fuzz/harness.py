"""What the fuzz targets share. They need `pip install atheris`, and take libFuzzer's flags."""

import os
import random
import re
import sys
import tempfile
import warnings
from pathlib import Path

import atheris

_WORD = re.compile(rb"[\w.]+|<-|\S|\s+")
_DEFAULTS = ["-max_total_time=600", "-max_len=2000", "-timeout=20", "-print_final_stats=1"]


def fuzz(target, seeds, words, files=()):
    """Call `target(bytes)` in a scratch folder that holds `files`. Any exception is a finding.

    The input behind a finding is saved in the current folder, as `crash-...`; pass its path to replay it.
    """
    words = [word.encode() for word in words]

    def mutate(content, most, seed):
        """Half the mutations move whole words, since few changes of single bytes still parse."""
        rng, tokens = random.Random(seed), _WORD.findall(content)
        if not tokens or rng.random() < 0.5:
            return atheris.Mutate(content, most)
        at, other = rng.randrange(len(tokens)), rng.randrange(len(tokens))
        new = rng.choice(
            [[], [rng.choice(words)], [tokens[other]], tokens[other : other + rng.randrange(12)]]
        )
        tokens[at : at + rng.choice([0, 1, 1, 1, 3])] = new
        return b"".join(tokens)[:most]

    warnings.simplefilter("ignore")
    flags = [flag for flag in sys.argv[1:] if flag.startswith("-")]
    paths = [os.path.abspath(path) for path in sys.argv[1:] if path not in flags]
    findings = f"-artifact_prefix={os.getcwd()}{os.sep}"
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name, text in dict(files).items():
            Path(name).write_text(text)
        corpus = Path(folder, "corpus")
        corpus.mkdir()
        for number, text in enumerate(seeds):
            (corpus / str(number)).write_bytes(text.encode())
        if not any(map(os.path.isfile, paths)):
            paths.append(str(corpus))
        atheris.Setup([sys.argv[0], *_DEFAULTS, findings, *flags, *paths], target, custom_mutator=mutate)
        atheris.Fuzz()
