"""From the rig file's `driver` to a link. A driver's library is imported only if it is used."""

from drivers.link import Link, LinkSettings


def make_link(settings: LinkSettings) -> Link:
    if settings.driver == "serial":
        from drivers.serial_link import SerialLink

        return SerialLink(settings)
    if settings.driver == "tclab":
        from drivers.tclab_link import TCLabLink

        return TCLabLink(settings)
    from drivers.zmq_link import ZmqLink

    return ZmqLink(settings)


def make_safe(link: Link) -> None:
    """Open a closed link just long enough to give the plant its safe input. Raises LinkError."""
    try:
        link.open(patience=5.0)
        link.stop()
    finally:
        link.close()
