"""Does `keystone-manage db_sync` and `bootstrap` in one process, to import Keystone only once."""
import sqlite3
import sys

from keystone import server
from keystone.cmd.bootstrap import Bootstrapper
from keystone.common.sql import upgrades

public_url = sys.argv.pop()

# In SQLite's default journal mode, Keystone's reads lock out its own writes.
database = sqlite3.connect('keystone.db')
database.execute('PRAGMA journal_mode=WAL')
database.close()

server.configure(config_files=['keystone.conf'])
upgrades.offline_sync_database_to_version()

bootstrapper = Bootstrapper()
bootstrapper.admin_username = bootstrapper.admin_role_name = bootstrapper.project_name = 'admin'
bootstrapper.admin_password = 'secret'
bootstrapper.service_name = 'keystone'
bootstrapper.region_id = 'RegionOne'
bootstrapper.public_url = public_url
bootstrapper.immutable_roles = True
bootstrapper.bootstrap()
