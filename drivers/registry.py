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
