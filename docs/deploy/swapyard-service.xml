<!-- For WinSW. Expects an environment in venv and a config.yaml, both beside this file. -->
<service>
  <id>swapyard</id>
  <name>swapyard</name>
  <description>swapyard model proxy</description>
  <executable>%BASE%\venv\Scripts\swapyard.exe</executable>
  <arguments>--config "%BASE%\config.yaml" --watch-config</arguments>
  <!-- A service has no user's folders. -->
  <env name="XDG_STATE_HOME" value="%BASE%\state"/>
  <env name="XDG_CACHE_HOME" value="%BASE%\cache"/>
  <!-- Ctrl-C goes to swapyard first, which drains before it stops its engines. -->
  <stopparentprocessfirst>true</stopparentprocessfirst>
  <stoptimeout>120 sec</stoptimeout>
  <onfailure action="restart" delay="5 sec"/>
  <log mode="roll"/>
</service>
