"""LangChain's own suite, unmodified, over a folder and over a server; then what it leaves out."""

import numpy as np
import pytest
from langchain_core.documents import Document
from langchain_tests.integration_tests import VectorStoreIntegrationTests
from scipy.spatial.distance import cdist

from adadist import InputError, StorageError, Writer
from adadist.langchain import AdadistVectorStore
from adadist_service import Client
from tests.servers import serve

KEY = "write-key"
EMBEDDING = VectorStoreIntegrationTests.get_embeddings()
TEXTS = [f"text {number}" for number in range(30)]
METADATA = [{"number": number} | ({"odd": True} if number % 2 else {}) for number in range(30)]


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    folder = tmp_path_factory.mktemp("langchain") / "index"
    Writer.create(folder, len(EMBEDDING.embed_query("")), "cosine").close()
    with serve(folder, env={"ADADIST_WRITE_KEY": KEY}) as server, Client(server.url, KEY) as client:
        client.url = server.url
        yield client
        assert not server.events("fault")


@pytest.fixture
def emptied(client):
    client.delete(client.ids())
    return client


class TestFolder(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, tmp_path):
        with AdadistVectorStore(EMBEDDING, tmp_path / "index") as store:
            yield store


class TestServer(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, emptied):
        with AdadistVectorStore(EMBEDDING, emptied.url, api_key=KEY) as store:
            yield store


@pytest.fixture(params=["folder", "client"])
def store(request, tmp_path):
    location = tmp_path / "index" if request.param == "folder" else request.getfixturevalue("emptied")
    with AdadistVectorStore.from_texts(TEXTS, EMBEDDING, METADATA, ids=TEXTS, location=location) as store:
        yield store


def test_filters_and_scores_agree_with_scipy(store):
    vectors = np.float32(EMBEDDING.embed_documents(["query", *TEXTS]))
    true = cdist(vectors[:1], vectors[1:], "cosine")[0]
    nearest = [row for row in np.argsort(true) if row % 2][:5]
    documents, scores = zip(*store.similarity_search_with_score("query", 5, {"odd": True}), strict=True)
    assert list(documents) == [Document(TEXTS[row], id=TEXTS[row], metadata=METADATA[row]) for row in nearest]
    assert scores == pytest.approx(true[nearest])
    relevant = store.similarity_search_with_relevance_scores("query", 30)
    assert [score for _, score in relevant] == pytest.approx(np.maximum(0, 1 - np.sort(true)))
    varied = store.max_marginal_relevance_search("query", 3, lambda_mult=1, filter={"odd": True})
    assert varied == list(documents[:3])


def test_deleting_takes_a_filter_and_never_everything(store):
    with pytest.raises(InputError, match="either ids or a filter"):
        store.delete()
    store.delete(filter={"number": {"gte": 2}})
    assert [document.metadata for document in store.get_by_ids(TEXTS)] == METADATA[:2]


def test_a_second_store_reads_a_folder_that_the_first_writes(tmp_path):
    with AdadistVectorStore(EMBEDDING, tmp_path) as first, AdadistVectorStore(EMBEDDING, tmp_path) as second:
        assert second.similarity_search("a", filter={"any": 1}) == []
        for text in "ab":
            first.add_texts([text])
            assert second.similarity_search(text, 1)[0].page_content == text
        with pytest.raises(StorageError, match="another build or writer"):
            second.add_texts(["c"])
        with pytest.raises(InputError, match="text_field"):
            first.add_texts(["c"], [{"page_content": "lost"}])
