"""No pickle, old or new, depends on the name or the place of a private class."""

import copy
import gzip
import io
import pickle

import pytest
import torch
from torch.nn.utils import parametrize, prune

import torchcure as tc
from tests.public.test_saved_objects import assert_answers, frozen
from tests.saved.objects import TIMES, X
from torchcure.legacy import pickles

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class AfterEveryRename(pickle.Unpickler):
    """Reads an old pickle as it would be read if none of its paths were still live."""

    def find_class(self, module, name):
        if not module.startswith("torchcure."):
            return super().find_class(module, name)
        path = module.removeprefix("torchcure.")
        return pickles._class_in(path, pickles._PATHS[path].split(), name)


class Noting(pickle.Unpickler):
    def find_class(self, module, name):
        self.names.add((module, name))
        return super().find_class(module, name)


@frozen("*.pickle.gz")
def test_an_old_pickle_needs_no_private_class_and_a_new_one_names_none(path):
    saved = AfterEveryRename(io.BytesIO(gzip.decompress(path.read_bytes()))).load()
    reader = Noting(io.BytesIO(pickle.dumps(saved)))
    reader.names = set()
    again = reader.load()
    own = {name for module, name in reader.names if module.startswith("torchcure")}
    assert own <= {"restore", *pickles._PUBLIC}
    if path.name.startswith(("fit_terms", "fit_own_code", "fit_net", "fit_life", "distribution")):
        assert_answers(again, path)


def test_an_old_pickle_opens_in_a_process_that_has_not_imported_torchcure(python):
    code = "import pickle; print(pickle.loads(b'ctorchcure.frames.formulas.tree\\nNode\\n.'))"
    assert "Node" in python("-c", code)


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
class TestCopies:
    def test_an_optimizer_still_holds_the_parameters(self, copied):
        model = tc.PromotionTimeCure(9.0, 2, 1, shrink="incidence")
        model, optimizer = copied((model, torch.optim.SGD(model.parameters())))
        held = optimizer.param_groups[0]["params"]
        assert all(a is b for a, b in zip(model.parameters(), held, strict=True))

    def test_a_head_keeps_its_dtype_device_and_the_spec_that_it_insists_on(self, copied):
        spec = tc.Spec(tail="zero", knots=4)
        head = copied(tc.CureHead(9.0, spec, device="meta", dtype=torch.float16))
        assert (head.phi.is_meta, head.phi.dtype, head.spec) == (True, torch.float16, spec)
        other = tc.CureHead(3.0, tc.Spec(tail="open", knots=4)).state_dict()
        with pytest.raises(ValueError, match="was saved with tail"):
            copied(tc.CureHead(9.0, spec)).load_state_dict(other)
        copied(tc.CureHead(9.0)).load_state_dict(other)

    def test_a_pruned_head_stays_pruned(self, copied):
        head = tc.CureHead(9.0).requires_grad_(False)
        prune.l1_unstructured(head, "phi", 3)
        twin = copied(head)
        assert list(twin.state_dict()) == list(head.state_dict())
        assert twin(X[:2, 0]).survival(TIMES).equal(head(X[:2, 0]).survival(TIMES))

    def test_a_fit_keeps_what_a_user_put_on_it(self, copied, sample):
        fit = tc.load(sample("block"))
        fit.note = ["mine", fit]
        twin = copied(fit)
        assert twin.note[0] == "mine" and twin.note[1] is twin

    def test_a_distribution_in_training_is_kept(self, copied):
        law = tc.CureHead(9.0)(X[:2, 0])
        twin = pickle.loads(pickle.dumps(copied(law.detach()))), pickle.loads(pickle.dumps(law))
        assert all(x.survival(TIMES).allclose(law.survival(TIMES)) for x in twin)


def test_a_parametrized_head_can_be_copied():
    head = parametrize.register_parametrization(tc.CureHead(9.0), "phi", torch.nn.Tanh())
    twin = copy.deepcopy(head)
    assert twin.phi.equal(head.phi)
    assert twin.parametrizations.phi.original is not head.parametrizations.phi.original
