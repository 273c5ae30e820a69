"""Settings that name a model."""

from pydantic import Field

from hybridest import Model
from hybridest.documents import Section
from hybridest.errors import located
from hybridest.model.schema import Numbers
from hybridest_nodes.node import Context
from hybridest_sim import load_model


class ModelSettings(Section):
    model: str
    parameters: dict[str, Numbers] = Field(default_factory=dict)

    def load(self, context: Context) -> Model:
        with located("model"):
            model = load_model(self.model, context.folder)
        with located("parameters"):
            return model.with_parameters(**self.parameters) if self.parameters else model
