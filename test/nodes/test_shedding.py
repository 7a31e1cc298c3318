from gmmloc_ros.nodes.sensors.shedding import Shedder


def summaries(shedder, start_s, lates):
    seen = []
    for step, is_late in enumerate(lates):
        shedder.note(is_late, start_s + step / 30)
        seen.append(shedder.summary())
    return list(dict.fromkeys(seen))


def test_work_is_shed_in_order_and_taken_up_in_reverse():
    shedder = Shedder()
    shed = summaries(shedder, 0, [True] * 90)
    assert [text.rpartition(", ")[2] for text in shed] == [
        "",
        "displays",
        "queries",
        "landmarks",
        "second camera",
    ]
    assert summaries(shedder, 3, [False] * 450) == shed[::-1]


def test_a_stall_now_and_then_sheds_nothing():
    assert summaries(Shedder(), 0, ([True] * 2 + [False] * 28) * 10) == [""]


def test_images_go_last_and_come_back_first():
    shedder, seen = Shedder(), []
    for _ in range(6):
        shedder.note_overflow(0.0)
        seen.append(shedder.summary().rpartition(", ")[2])
    assert seen == ["displays", "queries", "landmarks", "second camera", "images", "images"]
    assert summaries(shedder, 0, [False] * 100)[-1].endswith("second camera")
