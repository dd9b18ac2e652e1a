"""The decisions of SQLite's authorizer. Each function returns why an action is refused, or None."""

import apsw

from bcv.spaces._names import fold
from bcv.spaces._scope import Scope
from bcv.spaces._tokens import Ability


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


MODULES = _words("fts3 fts4 fts4aux fts5 fts5vocab rtree rtree_i32 geopoly json_each json_tree jsonb_each jsonb_tree")

_FUNCTIONS = _words(
    """
    abs changes char coalesce concat concat_ws format glob hex if ifnull iif instr last_insert_rowid length like
    likelihood likely lower ltrim max min nullif octet_length printf quote random randomblob replace round rtrim sign
    sqlite_version substr substring trim typeof unhex unicode unistr unistr_quote unlikely upper zeroblob

    avg count group_concat median percentile percentile_cont percentile_disc string_agg sum total
    cume_dist dense_rank first_value lag last_value lead nth_value ntile percent_rank rank row_number

    current_date current_time current_timestamp date datetime julianday strftime time timediff unixepoch

    acos acosh asin asinh atan atan2 atanh ceil ceiling cos cosh degrees exp floor ln log log10 log2 mod pi pow power
    radians sin sinh sqrt tan tanh trunc

    -> ->> json json_array json_array_insert json_array_length json_error_position json_extract json_group_array
    json_group_object json_insert json_object json_patch json_pretty json_quote json_remove json_replace json_set
    json_type json_valid jsonb jsonb_array jsonb_array_insert jsonb_extract jsonb_group_array jsonb_group_object
    jsonb_insert jsonb_object jsonb_patch jsonb_remove jsonb_replace jsonb_set

    bm25 highlight match matchinfo offsets snippet geopoly_area geopoly_bbox geopoly_blob geopoly_ccw
    geopoly_contains_point geopoly_group_bbox geopoly_json geopoly_overlap geopoly_regular geopoly_svg geopoly_within
    geopoly_xform
    """
)
# ALTER TABLE and ANALYZE call these. SQLite hides them from any other statement.
_INTERNAL_FUNCTIONS = _words(
    """
    sqlite_rename_column sqlite_rename_table sqlite_rename_test sqlite_rename_quotefix sqlite_drop_column
    sqlite_add_constraint sqlite_drop_constraint sqlite_find_constraint sqlite_fail
    """
)

_PRAGMAS_OF_A_NUMBER = _words(
    "application_id data_version encoding foreign_keys freelist_count page_count page_size schema_version user_version"
)
_PRAGMAS_OF_A_TABLE = _words("table_info table_xinfo")
# ALTER TABLE runs quick_check.
_PRAGMAS_OF_THE_SCHEMA = _words("foreign_key_list index_info index_list index_xinfo quick_check table_list")
# No others may take a value: they would change the connection, which the next token uses too.
_ADMIN_PRAGMAS_WITH_A_VALUE = _words(
    "application_id defer_foreign_keys foreign_key_check integrity_check optimize user_version"
)
_PRAGMAS_OF_THE_SERVER = _words(
    "data_store_directory database_list lock_proxy_file temp_store_directory wal_checkpoint writable_schema"
)

_ROW_CHANGES = frozenset({apsw.SQLITE_INSERT, apsw.SQLITE_UPDATE, apsw.SQLITE_DELETE})
_SCHEMA_CHANGES = frozenset(
    getattr(apsw, f"SQLITE_{name}")
    for name in _words(
        """
        ALTER_TABLE ANALYZE REINDEX CREATE_INDEX CREATE_TABLE CREATE_TRIGGER CREATE_VIEW CREATE_VTABLE
        DROP_INDEX DROP_TABLE DROP_TRIGGER DROP_VIEW DROP_VTABLE
        """
    )
)
_NO_TEMPORARY_OBJECTS = "temporary tables, views and triggers are not allowed; they would outlive the request"
READ_ONLY = "the token allows only reading"


def objection(
    ability: Ability, scope: Scope | None, action: int, first: str | None, second: str | None, schema: str | None
) -> str | None:
    """`scope` is None for a token that covers the whole database. The rest is what SQLite gives an authorizer."""
    name = fold(first or "")
    match action:
        case apsw.SQLITE_SELECT | apsw.SQLITE_RECURSIVE:
            return None
        case apsw.SQLITE_READ:
            # The column is empty when a table is read for none of them, as by count(*).
            return scope.objection(name, fold(second) if second else None) if scope else None
        case apsw.SQLITE_FUNCTION:
            function = fold(second or "")
            is_listed = function in _FUNCTIONS or function in _INTERNAL_FUNCTIONS
            return None if is_listed else f"the function {function} is not allowed"
        case apsw.SQLITE_PRAGMA:
            return _objection_to_pragma(ability, scope, name, second)
        case apsw.SQLITE_TRANSACTION | apsw.SQLITE_SAVEPOINT:
            return "each request is one transaction; use a batch in place of BEGIN, COMMIT and savepoints"
        case apsw.SQLITE_ATTACH | apsw.SQLITE_DETACH:
            return "ATTACH and DETACH are not allowed"
    # An R*Tree prepares its writes even to be read. A reader's connection cannot run them.
    if ability < Ability.WRITE and not (action in _ROW_CHANGES and name.endswith(("_node", "_rowid", "_parent"))):
        return READ_ONLY
    # ALTER TABLE updates the temporary schema, though that is empty.
    if (schema == "temp" and action != apsw.SQLITE_UPDATE) or action not in _ROW_CHANGES | _SCHEMA_CHANGES:
        return _NO_TEMPORARY_OBJECTS
    if action == apsw.SQLITE_CREATE_VTABLE and fold(second or "") not in MODULES:
        return f"the module {second} is not allowed"
    if scope is None:
        return None
    if action in _SCHEMA_CHANGES or name == "sqlite_master":
        return "a token with table or column limits cannot change the schema"
    return scope.objection(name, None if second is None else fold(second))


def _objection_to_pragma(ability: Ability, scope: Scope | None, name: str, value: str | None) -> str | None:
    if name in _PRAGMAS_OF_A_NUMBER and value is None:
        return None
    if name in _PRAGMAS_OF_A_TABLE:
        return scope.objection_to_whole(fold(value or "")) if scope else None
    if scope is None and name in _PRAGMAS_OF_THE_SCHEMA:
        return None
    is_for_admin = name in _ADMIN_PRAGMAS_WITH_A_VALUE or (
        value is None and not name.startswith("bcv_") and name not in _PRAGMAS_OF_THE_SERVER
    )
    if is_for_admin:
        is_admin = scope is None and ability is Ability.ADMIN
        return None if is_admin else f"PRAGMA {name} needs an admin token with no table or column limits"
    return f"PRAGMA {name} is not allowed" if value is None else f"PRAGMA {name} cannot be given a value"
