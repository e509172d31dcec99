@echo off
rem Sets everything up and runs the tests. Arguments go to pytest.
setlocal
cd /d "%~dp0.."
call scripts\setup.cmd "llama,test"
if errorlevel 1 exit /b 1
.venv\Scripts\python.exe -c "from proxy.cli.demo_model import fetch_model; fetch_model()"
if errorlevel 1 exit /b 1
.venv\Scripts\python.exe -m pytest --numprocesses 3 --dist loadgroup %*
exit /b %errorlevel%
