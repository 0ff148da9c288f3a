"""Finds which of a mechanism's actuated joints act on each other directly."""

import itertools
from collections.abc import Iterator, Sequence

import networkx as nx

from d3lmpc_core.robot.model_file import ModelFile


def coupled_joints(file: ModelFile, joints: Sequence[int]) -> list[tuple[int, int]]:
    """Pairs of places in `joints`, with nothing but passive joints between the two."""
    model = file.model
    graph = nx.empty_graph(model.nv)
    graph.add_edges_from((k, int(up)) for k, up in enumerate(model.dof_parentid) if up >= 0)
    for freedoms in _constraints(file):
        graph.add_edges_from(itertools.combinations(freedoms, 2))
    place = {int(model.jnt_dofadr[joint]): k for k, joint in enumerate(joints)}
    links = set(graph.subgraph(place).edges)
    for passive in nx.connected_components(graph.subgraph(set(graph) - place.keys())):
        links.update(itertools.combinations(nx.node_boundary(graph, passive), 2))
    return sorted({(min(place[j], place[i]), max(place[j], place[i])) for j, i in links})


def is_ancestor(file: ModelFile, one: int, other: int) -> bool:
    """Whether the joint `one` lies on the way from the `other` to the base."""
    freedom, wanted = file.model.jnt_dofadr[[other, one]]
    while freedom > wanted:
        freedom = file.model.dof_parentid[freedom]
    return bool(freedom == wanted)


def _constraints(file: ModelFile) -> Iterator[set[int]]:
    """The degrees of freedom that each tendon and each equality joins."""
    model, kinds = file.model, file.mujoco.mjtObj
    equalities, wraps = file.mujoco.mjtEq, file.mujoco.mjtWrap

    def of_body(body: int) -> set[int]:
        moving = model.body_weldid[body]
        last = int(model.body_dofadr[moving] + model.body_dofnum[moving] - 1)
        return {last} if model.body_dofnum[moving] else set()

    def of_joint(joint: int) -> set[int]:
        return {int(model.jnt_dofadr[joint])}

    def of_site(site: int) -> set[int]:
        return of_body(model.site_bodyid[site])

    def of_tendon(tendon: int) -> set[int]:
        found, first = set(), model.tendon_adr[tendon]
        for k in range(first, first + model.tendon_num[tendon]):
            kind, part = model.wrap_type[k], model.wrap_objid[k]
            if kind == int(wraps.mjWRAP_JOINT):
                found |= of_joint(part)
            elif kind == int(wraps.mjWRAP_SITE):
                found |= of_site(part)
            elif kind != int(wraps.mjWRAP_PULLEY):
                found |= of_body(model.geom_bodyid[part])
        return found

    yield from map(of_tendon, range(model.ntendon))
    by_kind = {int(equalities.mjEQ_JOINT): of_joint, int(equalities.mjEQ_TENDON): of_tendon}
    by_object = {int(kinds.mjOBJ_BODY): of_body, int(kinds.mjOBJ_SITE): of_site}
    for k in range(model.neq):
        if of := by_kind.get(int(model.eq_type[k])) or by_object.get(int(model.eq_objtype[k])):
            parts = model.eq_obj1id[k], model.eq_obj2id[k]
            yield {freedom for part in parts if part >= 0 for freedom in of(part)}
