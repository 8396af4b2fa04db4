import numpy as np

from controller.model.gain import constant_gain
from controller.runtime.ipc.ring import Flag
from controller.runtime.supervisor.exploring.experiment import Experiment
from protocol.rig import load_rig
from tests.runtime.ipc.test_ring import write


def test_a_record_leaves_out_stand_ins_and_breaks_at_them(rings, bench):
    writer, reader, _ = rings
    for k, flags in enumerate([0, 0, Flag.BRIDGED, Flag.AFTER_GAP, 0, Flag.STRETCHED]):
        write(writer, [k], flags)
    experiment = Experiment(load_rig(bench.write_rig()), 1, constant_gain(np.zeros(1), 1))
    experiment.add(reader.read())
    record = experiment.record()
    assert (record.u.ravel().tolist(), record.breaks) == ([0, 1, 3, 4, 5], (2, 4))
