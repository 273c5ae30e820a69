"""Where a node finds its publishers."""

from pathlib import Path

from hybridest_nodes.launch_file import Launch
from hybridest_nodes.wire import addresses
from hybridest_nodes.wire.inbox import Publisher
from hybridest_nodes.wire.keys import read_public_key


def address_of(launch: Launch, name: str, folder: Path) -> str:
    settings = launch.nodes[name].settings
    return settings.address or addresses.to_connect(
        settings.bind or addresses.private_address(folder, name)
    )


def publishers_of(launch: Launch, name: str, folder: Path) -> list[Publisher]:
    own_key, found = launch.keys.public if launch.keys else None, []
    for other in launch.upstream(name):
        topics = [topic for topic in launch.inputs[name] if launch.publisher(topic) == other]
        found.append(Publisher(address_of(launch, other, folder), topics, own_key))
    for address in launch.connects[name]:
        namers = (launch.nodes[name], *launch.nodes.values())
        file = next(n.settings.server_key for n in namers if address in n.settings.connect)
        key = read_public_key(launch.folder / file) if file else None
        found.append(Publisher(address, launch.outside_inputs(name), key))
    return found
