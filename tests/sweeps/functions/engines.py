"""Runs a case's trials in stanlite, stanli and CmdStan.

An answer is a value and a gradient, `REFUSED`, or None where the engine crashed or cannot run the case.
"""

import json
import multiprocessing
import os
import signal
from contextlib import contextmanager

import numpy as np

import stanlite
from stanlite.cmdstan.executable import Executable
from stanlite.errors import InferenceError
from stanlite.protocols import Status, Weights
from tests.sweeps.functions.cases import AXES, own_program

REFUSED = "refused"


@contextmanager
def time_limit(seconds, clock=signal.ITIMER_REAL):
    def expire(*_):
        raise TimeoutError

    signal.signal(signal.SIGALRM if clock == signal.ITIMER_REAL else signal.SIGVTALRM, expire)
    signal.setitimer(clock, seconds)
    try:
        yield
    finally:
        signal.setitimer(clock, 0)


def _flat(type_, value):
    value = np.swapaxes(value, -1, -2) if type_.matrix_rank == 2 else value
    return np.stack([value.real, value.imag], -1).ravel() if type_.is_complex else value.ravel()


def _parts(case, trial, ints):
    return [_flat(p, x) for p, x in zip(case.params, trial, strict=True) if p.is_int == ints]


def _point(case, trial):
    return np.concatenate([[0.0], *([] if case.takes_only_data else _parts(case, trial, False))])


def _sizes(setting):
    return [size for shape in setting.shapes for size in (*shape, *[0] * AXES)[:AXES]]


def _data(case, setting):
    given = zip(case.params, setting.trials[0], strict=True)
    fixed = {
        f"a{k}": x.tolist() if x.size else []
        for k, (p, x) in enumerate(given)
        if p.is_int or case.takes_only_data
    }
    return {"sizes": _sizes(setting), **fixed}


def in_stanlite(case, settings):
    model = None
    for setting in settings:
        points = np.array([_point(case, trial) for trial in setting.trials])
        try:
            data = _data(case, setting)
            model = model.with_data(data) if model else stanlite.Model(code=own_program(case), data=data)
            terms, gradients, statuses = model._density.evaluate(points, Weights(), gradient=True)
        except stanlite.EvaluationError:
            yield [REFUSED] * len(points)
        else:
            rows = zip(terms[:, 0], gradients, statuses, strict=True)
            yield [(value, gradient) if status == Status.OK else REFUSED for value, gradient, status in rows]


def _stanli_worker(case, settings, pipe):
    import stanli

    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)

    def answer(model, trial):
        try:
            return model.log_prob_grad(_point(case, trial))
        except (RuntimeError, ValueError):
            return REFUSED

    mir = stanli.stan_to_mir(own_program(case))
    for setting in settings:
        try:
            model = stanli.Model(mir=mir, data=json.dumps(_data(case, setting)))
        except (RuntimeError, ValueError):
            pipe.send([REFUSED] * len(setting.trials))
        else:
            pipe.send([answer(model, trial) for trial in setting.trials])


def in_stanli(case, settings):
    """In a process of its own, since Stan crashes or hangs on some arguments."""
    answers, context = [], multiprocessing.get_context("fork")
    while len(answers) < len(settings) and not any(
        p.is_complex for p in (*case.params, case.signature.result)
    ):
        near, far = context.Pipe(duplex=False)
        worker = context.Process(target=_stanli_worker, args=(case, settings[len(answers) :], far))
        worker.start()
        far.close()
        try:
            while len(answers) < len(settings):
                if not near.poll(10):
                    raise EOFError
                answers.append(near.recv())
        except EOFError:
            answers.append([None] * len(settings[len(answers)].trials))
        worker.kill()
        worker.join()
        if sum(row[0] is None for row in answers) > 3:
            break
    answers += [[None] * len(setting.trials) for setting in settings[len(answers) :]]
    if not any(isinstance(answer, tuple) for row in answers for answer in row):
        return [[None] * len(row) for row in answers]
    return answers


def in_cmdstan(path, which, case, setting):
    first, starts, ends = setting.trials[0], [], {True: 1, False: 1 if case.takes_only_data else 2}
    for type_, value in zip(case.params, first, strict=True):
        starts.append(ends[type_.is_int])
        ends[type_.is_int] += _flat(type_, value).size
    ints = [int(n) for part in _parts(case, first, True) for n in part]
    reals = [float(x) for part in _parts(case, first, False) for x in part if case.takes_only_data]
    points = np.array([_point(case, trial) for trial in setting.trials])
    counts = [len(starts), len(ints), len(reals), points.shape[1]]
    data = {
        "which": which,
        "counts": counts,
        "starts": starts,
        "sizes": _sizes(setting),
        "ints": ints,
        "reals": reals,
    }
    try:
        with time_limit(1.5 + 0.05 * len(points)):
            values, gradients, refusals = Executable(path, json.dumps(data)).log_densities(
                points, jacobian=True
            )
    except (InferenceError, TimeoutError) as error:
        if "Exception" in str(error) or len(points) <= (8 if isinstance(error, TimeoutError) else 1):
            return [REFUSED if "Exception" in str(error) else None] * len(points)
        halves = setting.trials[: len(points) // 2], setting.trials[len(points) // 2 :]
        return [x for half in halves for x in in_cmdstan(path, which, case, setting._replace(trials=half))]
    return [REFUSED if row in refusals else (values[row], gradients[row]) for row in range(len(points))]
