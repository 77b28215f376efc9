"""Two contracts for import-linter, which `make lint` holds the package to."""

import graphlib

from importlinter import Contract, ContractCheck, output


class _Faults(Contract):
    def check(self, graph, verbose):
        faults = list(self.faults(graph))
        return ContractCheck(kept=not faults, metadata={"faults": faults})

    def render_broken_contract(self, check):
        for fault in check.metadata["faults"]:
            output.print_error(fault)


class NoCycle(_Faults):
    """No module imports itself, by however long a way."""

    def faults(self, graph):
        imports = {own: graph.find_modules_directly_imported_by(own) for own in graph.modules}
        try:
            graphlib.TopologicalSorter(imports).prepare()
        except graphlib.CycleError as error:
            yield " <- ".join(error.args[1])


class NoPrivateImport(_Faults):
    """A package is reached through its `__init__`. The modules of `_core` are open to all."""

    def faults(self, graph):
        for importer in graph.modules:
            for imported in graph.find_modules_directly_imported_by(importer):
                _, *path = imported.split(".")
                is_foreign = path[:1] != importer.split(".")[1:2]
                if is_foreign and len(path) > 1 and path[0] != "_core":
                    yield f"{importer} imports {imported}"
