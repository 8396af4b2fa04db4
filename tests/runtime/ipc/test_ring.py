from controller.runtime.supervisor.driving.recent_samples import RecentSamples


def write(ring, ks, flags=0):
    for k in ks:
        ring.write(k, 0, flags, 1, 0.0, 0.0, k, -k, 0.0, 0.0, -k)


def test_a_torn_row_is_not_read_until_it_is_whole(rings):
    writer, reader, memory = rings
    write(writer, range(3))
    memory[104 + 70] ^= 1
    assert reader.read()["k"].tolist() == [0]
    memory[104 + 70] ^= 1
    assert reader.read()["y"].ravel().tolist() == [-1, -2]


def test_a_reader_that_falls_behind_counts_what_it_lost(rings):
    writer, reader, _ = rings
    total, recent, seen = writer.capacity + 5000, RecentSamples(1, 1, 20_000), []
    write(writer, range(total))
    while len(rows := reader.read()):
        seen += rows["k"].tolist()
        recent.add(rows)
    assert reader.lost >= 5000
    assert seen == list(range(reader.lost, total))
    assert recent.since(total - 20_000)["k"].tolist() == seen[-20_000:]
